package client

import (
	"context"
	"errors"
	"io/fs"
	"path/filepath"
	"slices"

	"github.com/holdfast-pdp/holdfast/internal/durable"
)

// With no anchor, an agent may still begin a volume. It must not begin one anew that the server
// only claims not to have, so it remembers which volumes the tenant had when it enrolled.
const (
	existingFile   = "existing.json"
	existingFormat = 1
)

type existingVolumes struct {
	Names []string `json:"names"`
}

// noteExistingVolumes asks the KMC for them.
func (c *Client) noteExistingVolumes(ctx context.Context) error {
	if c.IsAuditor() {
		return nil
	}
	volumes, err := c.Volumes(ctx)
	if err != nil {
		return err
	}
	var existing existingVolumes
	for _, v := range volumes {
		existing.Names = append(existing.Names, v.Name())
	}
	return durable.WriteJSON(filepath.Join(c.dir, existingFile), existingFormat, existing)
}

// existedAtEnrolment is false for all volumes of an agent that has no such record.
func (v *Volume) existedAtEnrolment() (bool, error) {
	var existing existingVolumes
	err := durable.ReadJSON(filepath.Join(v.client.dir, existingFile), existingFormat, &existing)
	if errors.Is(err, fs.ErrNotExist) {
		return false, nil
	}
	return slices.Contains(existing.Names, v.id.Volume), err
}
