"""Reading the files of oscilloscopes and digitisers, and hydrophone calibration certificates.

A reader in `formats`, or else the generic reader of tables, turns a file into an `Acquisition`: its channels, each with
one or more segments. `read_trace` then selects one channel and segment, and calibrates it to a `Trace`.
"""
