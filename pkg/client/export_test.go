package client

import "time"

// SetClock makes the client date its versions by now.
func (c *Client) SetClock(now func() time.Time) { c.now = now }
