"""The published single-cell and field models, each as its authors defined it, one module per model."""
