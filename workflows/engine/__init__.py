"""The resumable interface, its records, plugins, progress and estimates."""
