"""`python waveform_on_ranks.py FOLDER` interrupts a fit of an unknown waveform and a free f, resumes and saves it."""

import sys

from ringing_plate import two_levels

import fem_westervelt as fw

problem, method = two_levels(), fw.Newton(basis_size=6)
checkpoint = fw.Checkpoint(sys.argv[1] + "-checkpoint")
try:
    fw.reconstruct(
        problem,
        method,
        checkpoint=checkpoint,
        progress=lambda label, *_: "correction" in label and checkpoint.interrupt(),
    )
except KeyboardInterrupt:
    fw.save_result(fw.reconstruct(problem, method, checkpoint=fw.Checkpoint(checkpoint.folder)), sys.argv[1])
