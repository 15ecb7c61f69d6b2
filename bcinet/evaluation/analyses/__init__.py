"""What `analysis=` adds to a run. Each module's `analyse` describes it, and changes nothing in it.

It returns plain data with its `warnings` and `notes`, or raises `UnservedError`.
"""
