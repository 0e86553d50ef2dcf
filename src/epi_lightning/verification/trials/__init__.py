"""Many episodes of a policy: the certificate and the margins. Private."""
