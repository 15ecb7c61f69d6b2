name: cv
