"""The only code that reads an image or a sheet, starts FFmpeg, or replaces a file."""
