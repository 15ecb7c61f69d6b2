"""Pure tensor maths. `...` in a shape stands for any leading batch dimensions."""
