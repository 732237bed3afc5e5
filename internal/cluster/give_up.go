package cluster

import (
	"context"
	"errors"
	"fmt"

	clientv3 "go.etcd.io/etcd/client/v3"

	"github.com/holdfast-pdp/holdfast/internal/volume"
)

// GiveUpHead deletes etcd's head of a volume if too few nodes have that version to read it, and
// returns the version. Nothing can be written after such a head. Without it, the volume is as
// after the loss of etcd, which the tenant's recovery ends. No data is deleted.
//
// Nodes report only the numbers of their versions. force is for when those are of another history.
func (r *Registry) GiveUpHead(ctx context.Context, id volume.ID, force bool) (version uint64, _ error) {
	members, err := r.Members(ctx)
	if err != nil {
		return 0, err
	}
	v, err := r.Volume(ctx, id)
	if err != nil {
		return 0, err
	}
	if v.Unreadable != nil {
		return 0, v.Unreadable
	}
	if v.Placement == nil || v.Head == nil {
		return 0, fmt.Errorf("etcd has no version of %s; 'css cluster status' lists the volumes", id.Path())
	}
	having := 0
	for _, name := range v.Placement.Holders {
		if !members[name].Live {
			return 0, fmt.Errorf("%s is down, and may have version %d; start it, on an empty folder under its old name if its disk is lost", name, v.Version())
		}
		if v.VersionOn(name) >= v.Version() {
			having++
		}
	}
	if having >= v.Placement.Data && !force {
		return 0, fmt.Errorf("%d nodes have version %d of %s, which is enough for the others to fill up from; 'css cluster status' shows their progress; add --force only if 'tvm-agent recover' asks for it", having, v.Version(), id.Path())
	}
	err = r.change(ctx, v.unchanged(), clientv3.OpDelete(keyOf(id, "head")))
	if errors.Is(err, ErrChanged) {
		return 0, fmt.Errorf("%s has just changed; see 'css cluster status' before you try again", id.Path())
	}
	return v.Version(), err
}
