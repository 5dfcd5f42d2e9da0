"""What a job did, as a report and as pictures; and the figures of the paper."""
