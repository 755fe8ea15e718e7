"""The two programs, `bmcr-app` and `bmcr`: parse, check, call, print."""
