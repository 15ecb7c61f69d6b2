name: learnable
