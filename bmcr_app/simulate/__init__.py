"""Made-up brains and images with known truth. Nothing here is shared with the methods that they test."""
