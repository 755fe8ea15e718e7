"""The names that `import bmcr_app` offers. They call what the commands call, on files or on data in memory."""
