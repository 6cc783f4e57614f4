"""How results reach the disk, and what they may hold."""
