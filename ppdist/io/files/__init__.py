"""Files and folders, on a disk or at a URL."""
