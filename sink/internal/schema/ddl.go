package schema

import (
	"context"
	"fmt"

	"github.com/ClickHouse/ch-go"
	"github.com/ClickHouse/ch-go/proto"

	"github.com/imaflow/imaflow/sink/internal/native"
)

// Exec runs a DDL statement that can be repeated. On a cluster it fails if any server does, but
// waits only for a majority: a server that is down finds the statement in Keeper when it is back.
func (l Layout) Exec(ctx context.Context, conn *native.Conn, statement string) error {
	if l.Cluster == "" {
		return conn.Exec(ctx, statement)
	}
	var answers tally
	// A server that is down costs each statement the whole wait, so the first is short.
	for _, seconds := range []int{3, 45} {
		answers = tally{}
		var results proto.Results
		err := conn.Do(ctx, ch.Query{
			Body: statement, Result: results.Auto(),
			OnResult: func(context.Context, proto.Block) error { return answers.add(results) },
			Settings: []ch.Setting{
				{Key: "distributed_ddl_output_mode", Value: "null_status_on_timeout", Important: true},
				ch.SettingInt("distributed_ddl_task_timeout", seconds),
			},
		})
		if err != nil || answers.enough() {
			return err
		}
	}
	return fmt.Errorf("only %d of the %d servers of cluster %q ran a statement in time: a majority must be up",
		answers.done, answers.done+answers.late, l.Cluster)
}

// tally counts the servers that have run a distributed statement, and those that have not yet.
type tally struct{ done, late int }

func (t *tally) add(results proto.Results) error {
	for _, column := range results {
		if column.Name != "status" {
			continue
		}
		data := column.Data
		if auto, ok := data.(*proto.ColAuto); ok {
			data = auto.Data
		}
		status, ok := data.(*proto.ColNullable[int64])
		if !ok {
			return fmt.Errorf("the status of a distributed statement has the type %s", data.Type())
		}
		for i := range status.Rows() {
			if status.Row(i).Set {
				t.done++
			} else {
				t.late++
			}
		}
	}
	return nil
}

// enough holds too where the server ran the statement by itself, and gave no table.
func (t *tally) enough() bool { return t.late == 0 || t.done > t.late }
