package client

import (
	"context"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"

	pb "github.com/holdfast-pdp/holdfast/api/holdfast/v1"
	"github.com/holdfast-pdp/holdfast/internal/durable"
	"github.com/holdfast-pdp/holdfast/internal/volume"
)

// Volumes returns a tenant's volumes, or those that an auditor has a grant for. It needs the KMC.
//
// A tenant also gets the volumes that only this agent knows of. The KMC lacks one that was begun
// while it was down, or after the backup that it was restored from.
func (c *Client) Volumes(ctx context.Context) (volumes []*Volume, _ error) {
	if c.IsAuditor() {
		grants, err := c.Grants(ctx)
		for _, g := range grants {
			volumes = append(volumes, c.VolumeOf(g.Tenant, g.Volume))
		}
		return volumes, err
	}
	listed, err := c.volumesAtKMC(ctx)
	if err != nil {
		return nil, err
	}
	existing, err := c.volumesAtEnrolment()
	if err != nil {
		return nil, err
	}
	seen, err := c.volumesSeen(listed)
	if err != nil {
		return nil, err
	}
	names := slices.Concat(listed, existing, seen)
	slices.Sort(names)
	for _, name := range slices.Compact(names) {
		volumes = append(volumes, c.Volume(name))
	}
	return volumes, nil
}

func (c *Client) volumesAtKMC(ctx context.Context) (names []string, _ error) {
	err := c.callKMC(ctx, func(ctx context.Context) error {
		resp, err := c.kmc.ListVolumes(ctx, &pb.ListVolumesRequest{})
		names = resp.GetVolumes()
		return err
	})
	return names, err
}

// volumesSeen returns those of the tenant's volumes that this agent has a head of, except the listed.
func (c *Client) volumesSeen(listed []string) (names []string, _ error) {
	files, err := os.ReadDir(filepath.Join(c.dir, volumesDir, c.identity.Name))
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	}
	listed = slices.Sorted(slices.Values(listed))
	for _, file := range files {
		name, isState := strings.CutSuffix(file.Name(), ".json")
		_, isListed := slices.BinarySearch(listed, name)
		if !isState || isListed || volume.CheckLabel("volume", name) != nil {
			continue
		}
		// A state that can't be read counts, so that the volume's audit reports it.
		st, _, err := c.Volume(name).readState()
		if err != nil || st.Pin != nil || len(st.Witnessed) > 0 {
			names = append(names, name)
		}
	}
	return names, nil
}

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
	names, err := c.volumesAtKMC(ctx)
	if err != nil {
		return err
	}
	return durable.WriteJSON(filepath.Join(c.dir, existingFile), existingFormat, existingVolumes{names})
}

// volumesAtEnrolment returns none for an agent that has no such record.
func (c *Client) volumesAtEnrolment() ([]string, error) {
	var existing existingVolumes
	err := durable.ReadJSON(filepath.Join(c.dir, existingFile), existingFormat, &existing)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	}
	return existing.Names, err
}
