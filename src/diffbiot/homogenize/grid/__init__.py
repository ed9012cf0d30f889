"""The solver for images, which builds no mesh."""
