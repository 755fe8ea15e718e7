"""Get, import, describe, link and pose templates, and give them flatmaps."""
