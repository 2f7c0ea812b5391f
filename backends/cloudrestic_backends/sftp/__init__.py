"""SFTP over the system's ssh, so that its configuration, agent and jump hosts apply."""
