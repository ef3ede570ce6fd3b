"""Pages, exports, plots and progress."""
