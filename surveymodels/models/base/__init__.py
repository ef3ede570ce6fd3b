"""The classes that every model extends."""
