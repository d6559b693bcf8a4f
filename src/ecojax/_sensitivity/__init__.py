"""Local and global sensitivity, management and checks of global claims."""
