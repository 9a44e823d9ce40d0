"""Reading and writing files, and meshes from other libraries."""
