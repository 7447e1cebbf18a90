"""The studies behind reproduce_papers.py. They use only the public interface of cbmframe."""
