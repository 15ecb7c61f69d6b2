"""From files to recordings: the readers, and the rules that settle what they report."""
