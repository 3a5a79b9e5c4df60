"""The compiled stiffness: its batches of cells, their order, and the halo between ranks."""
