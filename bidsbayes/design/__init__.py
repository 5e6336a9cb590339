"""Turns events, motion and physiological traces into named columns and contrasts. No files."""
