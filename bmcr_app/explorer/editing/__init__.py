"""`bmcr explore --edit`: the page's corrections, saved as the files of `derivatives/annotations`."""
