"""From Channel Access to the store: subscriptions, the recording rules, and the commit each second."""
