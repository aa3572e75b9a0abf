"""What a study has done: its trials, their journal on disk, and which of them are best."""
