"""Trusted tools, which read every owner's files: reference, verify, simulate, audit, figures and report."""
