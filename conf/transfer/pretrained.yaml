# Start from bcinet's own prior for left against right hand, on any cap that has C3 and C4.
name: pretrained
