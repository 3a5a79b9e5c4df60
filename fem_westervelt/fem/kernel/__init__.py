"""The matrix-free stiffness kernel, which applies K to batches of cells with one cell in each SIMD lane."""
