"""`bmcr validate`: score a run against a laboratory's own landmarks, masks, cells and injection centres."""
