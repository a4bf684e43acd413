"""Device links, each with its protocol, client and simulator; the plant; and the checks that HTTP servers share."""
