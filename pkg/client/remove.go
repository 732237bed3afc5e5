package client

import (
	"context"

	"github.com/holdfast-pdp/holdfast/internal/volume"
)

// A RemoveResult says what Remove did.
type RemoveResult struct {
	Snapshot
	// Removed counts files, links and folders.
	Removed uint64
}

// Remove makes a version without the named files, or folders and their contents.
// If a name matches nothing, it removes none.
func (v *Volume) Remove(ctx context.Context, names ...string) (*RemoveResult, error) {
	names, err := cleanNames(names)
	if err != nil {
		return nil, err
	}
	var result RemoveResult
	err = v.run(ctx, 0, func(s *session) error {
		head, err := s.at(0)
		if err != nil {
			return err
		}
		result.Removed, err = s.commit(head.Params, volume.NewChange(volume.OpRemove, names...), func(d *draft) error { return d.remove(names) })
		result.Snapshot = s.snapshot()
		return err
	})
	if err != nil {
		return nil, err
	}
	return &result, nil
}

func (d *draft) remove(names []string) error {
	for _, name := range names {
		if e, err := d.Stat(name); err != nil {
			return err
		} else if e == nil {
			return d.session.notFound(name, d.session.head)
		}
	}
	for _, name := range names {
		if _, err := d.Remove(name); err != nil {
			return err
		}
	}
	return nil
}

func cleanNames(typed []string) (names []string, _ error) {
	for _, t := range typed {
		name, err := volume.CleanName(t)
		if err != nil {
			return nil, invalid(err)
		}
		names = append(names, name)
	}
	return names, nil
}
