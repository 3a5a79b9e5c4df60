"""What a simulation keeps as it goes. Each file holds one `Recorder`, or what is derived from one."""
