"""Files from which a call resumes."""
