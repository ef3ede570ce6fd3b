"""Helpers for tall, sparse and lazily computed matrices."""
