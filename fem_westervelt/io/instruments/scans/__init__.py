"""Reading a hydrophone's scan. `scan_file.load_hydrophone_scan` joins the parts."""
