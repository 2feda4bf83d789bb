"""Pictures of results. The core imports this, and with it matplotlib, only to draw one."""
