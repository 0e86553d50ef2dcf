"""The paper's baselines. Private."""
