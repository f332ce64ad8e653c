"""Arithmetic written as text: its grammar, normal form and evaluation."""
