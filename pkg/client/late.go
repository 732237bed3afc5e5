package client

import (
	"errors"
	"fmt"
	"time"
)

// recallWait is a little longer than a node waits for etcd to elect a leader.
const recallWait = 12 * time.Second

// A lateError says that an operation went on without a node, which was slower than the others.
type lateError struct {
	node endpoint
	lag  time.Duration
}

func (e lateError) Error() string {
	return fmt.Sprintf("%v from %v at %s, %v after the other nodes", ErrUnreachable, e.node.Party, e.node.address, e.lag)
}

func (lateError) Unwrap() error { return ErrUnreachable }

// recallLate asks the nodes that were late once more, if a write can't do without them. When
// etcd loses its leader between the answers of two nodes, the second is late through no fault of its own.
// A node that has missed an upload meanwhile fails the trial of the commit.
func recallLate(s *session) {
	if len(s.present()) >= s.shards.ToWrite() {
		return
	}
	var late []*server
	var links []*link
	for _, l := range s.servers {
		if _, wasLate := errors.AsType[lateError](l.absence()); wasLate {
			delete(s.links, l.endpoint)
			l.link = s.dial(l.endpoint)
			late = append(late, l)
			links = append(links, l.link)
		}
	}
	errs := together(links, 0, func(i int) error {
		l := late[i]
		timer := time.AfterFunc(recallWait, func() { l.leave(lateError{l.endpoint, recallWait}) })
		defer timer.Stop()
		if err := l.lease(s.ref); err != nil {
			return err
		}
		_, err := s.historyOf(l, versionOf(s.head))
		return err
	})
	for i, err := range errs {
		if err != nil {
			links[i].leave(err)
		}
	}
}
