"""Arrays in, a frozen result out. Data are (volumes, voxels). No files, no BIDS."""
