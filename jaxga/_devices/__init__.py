"""Devices and hosts: where trials run, and how many at once."""
