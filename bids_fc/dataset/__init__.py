"""What is on disk: runs, atlases, confounds and events, and the naming and writing of derivatives."""
