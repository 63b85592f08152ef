"""What every layer uses: records, checks, bounded loops, norms, and reading jaxprs."""
