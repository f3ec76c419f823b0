"""Differential equations as models: their doses, their switches in time, and their integration."""
