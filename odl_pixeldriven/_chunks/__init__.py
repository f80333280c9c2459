"""What `chunked` is made of: tasks for stacks and for cones, and arrays that live in files."""
