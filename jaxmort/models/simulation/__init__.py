"""Micro-simulation of lifetimes and health histories, and competing risks in closed form."""
