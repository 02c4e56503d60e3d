"""What both targets need beyond their IR: LLVM, the disk cache, and a trial in another process."""
