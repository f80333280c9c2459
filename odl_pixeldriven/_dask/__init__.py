"""What `chunked` is made of: tasks for stacks, cones and total variation, and arrays in files."""
