"""Mounted sections: Nissl, backlit and retrograde."""
