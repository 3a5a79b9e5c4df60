"""What a run leaves on disk: its files, its folder and its checkpoint."""
