"""The two levels of the BIDS App, as `bmcr-app` and `bmcr_app.run` start them."""
