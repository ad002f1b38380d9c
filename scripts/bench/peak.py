"""Runs a command, and prints the peak memory of its largest process, in MB."""

import resource
import subprocess
import sys

subprocess.run(sys.argv[1:], capture_output=True, check=True)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 1024)
